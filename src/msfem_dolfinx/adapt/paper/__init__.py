"""The paper's adaptive strategy, over H, h and the oversampling."""
