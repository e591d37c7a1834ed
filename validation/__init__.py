"""The evidence: comparisons with R, replications of the papers, and benchmarks."""
