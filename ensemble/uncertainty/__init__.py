"""The closing leg of a run: the polish, the covariance, and what the data leave undetermined."""
