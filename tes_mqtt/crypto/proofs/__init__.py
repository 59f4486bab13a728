"""Zero-knowledge proofs about bids and their sums. docs/proofs.md gives the notation and every byte."""
