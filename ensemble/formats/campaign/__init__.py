"""Campaign files: their `schema`, their `reading`, their `groups` of data, and the `modules` that they name."""
