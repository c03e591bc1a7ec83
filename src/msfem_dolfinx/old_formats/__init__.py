"""All that is known of what earlier releases stored: how to read it, and what was wrong with it."""
