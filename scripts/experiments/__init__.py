"""The programs behind the manual's pictures and its tables of quality."""
