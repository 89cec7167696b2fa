"""Image, transform and table files. Every format convention lives here."""
