"""`Operator`: from the formula that the user writes to a train, and its action on waves."""
