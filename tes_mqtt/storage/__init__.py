"""What a participant keeps on disk: settings, keys and ledger, and the exports made from them."""
