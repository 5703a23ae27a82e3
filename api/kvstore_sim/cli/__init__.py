"""`kvstore simulate`. The main command loads it by name, since the API does not import the simulator."""
