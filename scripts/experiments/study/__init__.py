"""The study of docs/ring.md: six methods on a ring of Gaussians."""
