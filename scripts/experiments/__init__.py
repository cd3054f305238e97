"""The programs behind the manual's figures and its tables of quality."""
