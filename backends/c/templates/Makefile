# For threads: make CPPFLAGS=-DKAN_THREADS LDLIBS="-lm -pthread"
# For one kernel alone: make CPPFLAGS=-DKAN_KERNEL=KAN_PORTABLE
CFLAGS = $flags
LDLIBS = -lm

example: example.o model.o

example.o: model.h
model.o: $$(wildcard *.h)

clean:
	rm -f example example.o model.o

.PHONY: clean
