"""Time and memory, each as a ratio within one run. docs/benchmarks.md has their results."""
