"""What composed problems, QPs and plans share: one method, one KKT test and one certificate."""
