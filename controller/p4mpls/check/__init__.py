"""The one validator: the rules that a network must keep, checked object by object."""
