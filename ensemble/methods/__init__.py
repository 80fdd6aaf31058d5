"""How chains step. A method never calls the model: it yields points and is sent their values."""
