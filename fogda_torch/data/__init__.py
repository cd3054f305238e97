"""From the user's files to a uint8 set, and from that to batches."""
