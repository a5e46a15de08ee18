"""The parts that only a scan's page has."""
