"""Results as text: data frames, printed reports and tables for a paper."""
