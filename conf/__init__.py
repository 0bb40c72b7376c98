"""Studies, scenarios and start times as YAML, shipped as `msbench.conf`."""
