"""From a study's config to a filled store."""
