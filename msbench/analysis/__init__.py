"""The plugins applied to one data set."""
