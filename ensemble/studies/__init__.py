"""What is run beside a finished fit, and added to its file: profiles, and samples of the posterior."""
