# Point your ingress at this, and end TLS there.
apiVersion: v1
kind: Service
metadata: {name: ws-gateway}
spec:
  selector: {app: ws-gateway}
  ports:
    - {name: http, port: 7700}
---
# Nothing comes in but what follows. Egress is open, since apps, agents and providers may be anywhere.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: closed}
spec: {podSelector: {}, policyTypes: [Ingress]}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: edge}
spec:
  podSelector: {matchLabels: {app: ws-gateway}}
  ingress:
    - ports: [{port: 7700}]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: servers}
spec:
  podSelector: {matchLabels: {tier: server}}
  ingress:
    - from: [{podSelector: {matchLabels: {tier: service}}}]
      ports: [{port: 4222}, {port: 6379}]
    - from: [{podSelector: {matchLabels: {app: nats}}}]
      ports: [{port: 6222}]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: metrics}
spec:
  podSelector: {matchLabels: {tier: service}}
  ingress:
    - from: [{namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: monitoring}}}]
      ports: [{port: 7790}]
