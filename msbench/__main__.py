import sys

from msbench.cli.main import main

sys.exit(main())
