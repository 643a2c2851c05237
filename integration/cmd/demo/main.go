// Demo runs examples/tour on a throwaway PostgreSQL, which it stops and starts
// when the tour asks for that. With DATABASE_URL set it uses that database,
// and leaves the outage out.
package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"os/exec"
	"strings"

	"github.com/cachedpgx/cachedpgx/integration/internal/servers"
)

func main() {
	if err := errors.Join(demo("../examples", os.Stdout), servers.CloseAll()); err != nil {
		log.Fatal(err)
	}
}

func demo(examples string, out io.Writer) error {
	tour := exec.Command("go", "run", "-C", examples, "./tour")
	tour.Stderr = os.Stderr
	if os.Getenv("DATABASE_URL") != "" {
		tour.Stdout = out
		return tour.Run()
	}

	pg, err := servers.StartPostgres()
	if err != nil {
		return err
	}
	tour.Args, tour.Env = append(tour.Args, "-outage"), append(os.Environ(), "DATABASE_URL="+pg.AdminDSN("postgres"))
	enter, inErr := tour.StdinPipe()
	output, outErr := tour.StdoutPipe()
	if err := errors.Join(inErr, outErr, tour.Start()); err != nil {
		return err
	}
	for lines := bufio.NewScanner(output); lines.Scan() && err == nil; {
		line := lines.Text()
		if strings.HasPrefix(line, "Stop PostgreSQL") {
			line, err = "PostgreSQL is stopped.", pg.Stop()
		} else if strings.HasPrefix(line, "Start PostgreSQL") {
			line, err = "PostgreSQL is back.", pg.Start()
		}
		if _, writeErr := fmt.Fprintln(out, line); err == nil && line != lines.Text() {
			_, err = fmt.Fprintln(enter)
		} else if err == nil {
			err = writeErr
		}
	}
	_ = enter.Close() // so that a tour which still waits ends
	return errors.Join(err, tour.Wait())
}
