import sys

from msbench.cli.main import program

sys.exit(program())
