"""All that is known of the stores of earlier releases. `migration` is the only way in."""
