"""The quantile and dynamic emulators on the problems of their papers."""
