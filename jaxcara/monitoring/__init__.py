"""When a trial stops, and which arms go on."""
