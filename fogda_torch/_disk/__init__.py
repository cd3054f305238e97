"""Tools for files that any package may use: atomic writes, locks, downloads, the cache and safe loading."""
