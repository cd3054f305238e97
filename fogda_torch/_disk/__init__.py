"""Files that any package may keep: found, written whole, locked, downloaded, cached and loaded safely."""
