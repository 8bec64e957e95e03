exports_files(["greeting.txt"])
