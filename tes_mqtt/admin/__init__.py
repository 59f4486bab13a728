"""What an operator does around a running market: certificates, brokers, membership and checks."""
