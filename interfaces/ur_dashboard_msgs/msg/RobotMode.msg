int8 RUNNING=7
int8 mode
