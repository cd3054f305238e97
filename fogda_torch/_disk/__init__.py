"""Files that any package may keep: written whole, locked, downloaded, cached and loaded safely."""
