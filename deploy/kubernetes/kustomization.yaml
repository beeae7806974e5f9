# Bring a Postgres, push the image, name it below, and then:
#   kubectl create secret generic cellfleet \
#     --from-literal=CELLFLEET_DATABASE_URL=postgresql://USER:PASSWORD@HOST/NAME \
#     --from-literal=CELLFLEET_MQTT_URL="mqtt://cellfleet.backend:$(openssl rand -hex 24)@cellfleet-mqtt:1883" \
#     --from-literal=CELLFLEET_ADMIN_KEY="$(openssl rand -hex 24)"
#   kubectl apply -k deploy/kubernetes
# Expose the services cellfleet-api and cellfleet-mqtt through whatever ends TLS in your cluster.
# Each process migrates the database as it starts, so there is no job for that.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [broker.yaml, backend.yaml]
images:
  - {name: cellfleet, newName: cellfleet, newTag: local}
configMapGenerator:
  - name: cellfleet
    literals: [CELLFLEET_HOST=0.0.0.0, CELLFLEET_LOG_FORMAT=json]
