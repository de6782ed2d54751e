"""The estimators, the record of their estimates, and the two back ends that run them."""
