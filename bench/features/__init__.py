"""Every feature beside its dense counterpart, through each interface that users call."""
