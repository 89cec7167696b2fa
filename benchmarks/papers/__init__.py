"""The experiments of the four papers. `python -m benchmarks.papers` runs them and writes docs/papers.md."""
