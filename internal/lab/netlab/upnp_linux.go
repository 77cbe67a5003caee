package netlab

import (
	"encoding/xml"
	"fmt"
	"net"
	"net/http"
	"strings"
	"time"
)

const (
	upnpDevice  = "urn:schemas-upnp-org:device:WANConnectionDevice:1"
	upnpService = "urn:schemas-upnp-org:service:WANIPConnection:1"

	upnpDescription = `<root xmlns="urn:schemas-upnp-org:device-1-0"><device><deviceType>` + upnpDevice + `</deviceType>` +
		`<serviceList><service><serviceType>` + upnpService + `</serviceType><controlURL>/control</controlURL></service></serviceList>` +
		`</device></root>`
	soapAnswer = `<s:Envelope xmlns:s="http://schemas.xmlsoap.org/soap/envelope/"><s:Body>` +
		`<u:%[1]sResponse xmlns:u="` + upnpService + `">%[2]s</u:%[1]sResponse></s:Body></s:Envelope>`
)

// ssdpGroup is where UPnP devices are searched for.
var ssdpGroup = &net.UDPAddr{IP: net.IPv4(239, 255, 255, 250), Port: 1900}

// ServeUPnP has the router of a host behind a NAT forward whatever port the host asks for.
// A mapping lasts as long as the lab.
func (l *Lab) ServeUPnP(h Host) {
	if l.err != nil {
		return
	}
	var searches *net.UDPConn
	var control net.Listener
	l.err = h.router.inside(func() error {
		inside, err := net.InterfaceByName("inside")
		if err != nil {
			return err
		}
		searches, err = net.ListenMulticastUDP("udp4", inside, ssdpGroup)
		if err != nil {
			return err
		}
		l.ends = append(l.ends, searches)
		control, err = net.Listen("tcp4", h.gateway+":0")
		return err
	})
	if l.err != nil {
		return
	}
	routes := http.NewServeMux()
	routes.HandleFunc("GET /", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, upnpDescription) })
	routes.HandleFunc("POST /control", h.router.controlUPnP)
	server := &http.Server{Handler: routes, ReadHeaderTimeout: time.Minute}
	l.ends = append(l.ends, server)
	l.carrying.Go(func() { _ = server.Serve(control) }) // it ends with the lab
	l.carrying.Go(func() { answerSearches(searches, "http://"+control.Addr().String()+"/") })
}

func answerSearches(socket *net.UDPConn, location string) {
	answer := "HTTP/1.1 200 OK\r\nST: " + upnpDevice + "\r\nUSN: uuid:router\r\nLOCATION: " + location + "\r\n\r\n"
	search := make([]byte, 1500)
	for {
		n, from, err := socket.ReadFromUDP(search)
		if err != nil {
			return
		}
		if strings.Contains(string(search[:n]), upnpDevice) {
			_, _ = socket.WriteToUDP([]byte(answer), from) // a search is sent several times
		}
	}
}

// controlUPnP carries out one action on a router.
func (h Host) controlUPnP(w http.ResponseWriter, r *http.Request) {
	_, action, _ := strings.Cut(strings.Trim(r.Header.Get("SOAPAction"), `"`), "#")
	result := ""
	switch action {
	case "GetNATRSIPStatus":
		result = "<NewRSIPAvailable>0</NewRSIPAvailable><NewNATEnabled>1</NewNATEnabled>"
	case "GetExternalIPAddress":
		result = "<NewExternalIPAddress>" + h.IP + "</NewExternalIPAddress>"
	case "AddPortMapping":
		if err := h.addPortMapping(r); err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
	}
	fmt.Fprintf(w, soapAnswer, action, result)
}

func (h Host) addPortMapping(r *http.Request) error {
	var m struct {
		Transport   string `xml:"Body>AddPortMapping>NewProtocol"`
		OutsidePort uint16 `xml:"Body>AddPortMapping>NewExternalPort"`
		Client      net.IP `xml:"Body>AddPortMapping>NewInternalClient"`
		InsidePort  uint16 `xml:"Body>AddPortMapping>NewInternalPort"`
	}
	if err := xml.NewDecoder(r.Body).Decode(&m); err != nil {
		return err
	}
	rule := fmt.Sprintf("add rule ip nat forwarded iifname eth0 %s dport %d dnat to %s:%d",
		strings.ToLower(m.Transport), m.OutsidePort, m.Client, m.InsidePort)
	return run(append(h.Wrapper(), "nft", rule)...)
}
