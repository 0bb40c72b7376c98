"""From users' files to `EventHistory`: a container gives a table, a layout gives stays, and those are checked."""
