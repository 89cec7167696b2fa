"""Many images at once: templates, label fusion, serial sections and mosaics, as recipes on pairs."""
