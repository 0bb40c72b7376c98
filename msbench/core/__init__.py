"""Values, interfaces and counting processes that every other layer builds on."""
