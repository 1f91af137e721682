"""What every stage shares: argument checks and type aliases."""
