# What the learner made of a skill's demonstrations, in plain words.
string skill
uint32 demonstrations
string[] constraints
string[] changes
string[] advice
string[] steps
