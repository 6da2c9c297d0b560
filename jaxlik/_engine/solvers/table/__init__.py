"""The solver for multinomial tables under C log(Aπ) = Xβ, which uses their structure."""
