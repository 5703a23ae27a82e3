"""What the runs share: clusters of real processes, clients, meters and reports."""
