"""What is kept: the journal, the HDF5 file and the `Result` that reads them."""
