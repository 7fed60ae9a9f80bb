"""Maximum-weight matching under side constraints, with edge values that are found on demand."""
