"""The distribution of a response, given its fitted quantiles; and how to score it."""
