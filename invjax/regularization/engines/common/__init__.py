"""What an engine must provide, and the parts that several engines share."""
