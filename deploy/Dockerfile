# From the repository's root: docker build -f deploy/Dockerfile -t ciphermax .
FROM node:22-bookworm AS build
WORKDIR /app
COPY . .
RUN npm run setup && npm prune --omit=dev --ignore-scripts

FROM node:22-bookworm-slim
WORKDIR /app
COPY --from=build /app/package.json ./
COPY --from=build /app/node_modules node_modules
COPY --from=build /app/dist dist
COPY --from=build /app/build build
COPY --from=build /app/he/native he/native
COPY --from=build /app/models/demo models/demo
RUN install -d -o node -g node -m 700 /data
USER node
VOLUME /data
EXPOSE 8080
ENTRYPOINT ["node", "/app/dist/cli/main.js"]
CMD ["serve", "--users", "/data/users.json", "--model", "/models/stories/server", "--host", "0.0.0.0"]
