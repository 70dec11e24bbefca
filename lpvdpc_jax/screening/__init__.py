"""What is wrong with a record, found before anything is fitted."""
