"""Which column of a table holds what: by its heading, by its publisher, or because the user says so."""
