"""The paper's own problem and experiment: general finite sums, the step sweep and the figure."""
