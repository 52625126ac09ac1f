"""Lets git do its work inside, while nothing that the developer's own git would run can be changed."""
