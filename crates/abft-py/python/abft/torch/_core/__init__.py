"""What all other folders build on."""
