"""What every appliance on the home's own broker shares: readings come in, commands go out."""
