# The skill that is loaded. An empty name means that there is none.
string name
# The bytes of its skill file.
uint8[] data
