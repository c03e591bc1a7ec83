"""The paper's bases, and the local problems of its estimator and indicators."""
